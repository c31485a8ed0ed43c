"""Generated set-ups, in each of which a report must agree with a plain loop that plays the deployed policy."""
