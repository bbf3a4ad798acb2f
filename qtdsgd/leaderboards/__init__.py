"""The leaderboard: its scenarios, who is entered, their stored times, and how they rank."""
