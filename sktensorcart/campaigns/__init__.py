"""From a campaign to its sources: all that the command does between reading and printing."""
