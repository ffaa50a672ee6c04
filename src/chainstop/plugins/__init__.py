"""The hooks that a plugin can implement, and how plugins are found and called."""
