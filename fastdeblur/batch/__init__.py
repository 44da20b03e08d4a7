"""From file to file: requests, parts, records, tiles on disk and resuming. Private."""
