"""The regularised fit for unseen rows, and the estimate of the error there."""
