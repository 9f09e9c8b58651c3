"""`make chaos`: real traffic through real processes while faults strike, judged from outside."""
