"""`Refine`, which makes starts, calls `maximize` on phases and delays, and rounds the result."""
