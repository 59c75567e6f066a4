"""The lag search, which finds designs of high gain where the delay range is too short."""
