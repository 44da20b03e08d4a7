"""What a job is: checked settings, its frames, its problem and its result. Private."""
