"""What a report says, and why."""
