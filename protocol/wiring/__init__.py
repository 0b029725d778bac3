"""What joins the rows below into one router: its timers, its sessions, and the learner's view."""
