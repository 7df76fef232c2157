"""From signals to crystal maps: libraries, searches, refiners and the runner. Not public."""
