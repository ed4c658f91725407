"""Many awkward sets, judged by arithmetic that shares nothing with torchmeb."""
