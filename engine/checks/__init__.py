"""The checks of what an analysis has found. `listed` has them all."""
