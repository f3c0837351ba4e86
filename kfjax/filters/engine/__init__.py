"""Time: the schedule of models, the loop, the smoother and the parallel scan."""
