"""Only for the pickles of commit 5483535, which name `chainstop.monitor.watch.Run`."""
