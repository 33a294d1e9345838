"""What each command returns: its record, with methods to show and save it."""
