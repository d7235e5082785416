"""Taking in, as an archive is closed, the samples that devices gave back from their memory."""
