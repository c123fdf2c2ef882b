"""What rows and columns stand for: coordinates, dates, positions and areas."""
