"""What the fitters return: the result classes, their reports and their standard errors."""
