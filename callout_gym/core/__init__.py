"""What everything else stands on: errors, settings, the observation, draws and compiling."""
