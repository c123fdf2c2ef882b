"""What all stages share: the job, its memory, the prepared matrix, and the values passed on."""
