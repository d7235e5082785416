"""What parts say to each other: records, payloads, status, rosters and their topics."""
