"""What the searches share: seeding, sampling and Lloyd, written in terms of centres and passes."""
