"""The backward passes: Rauch-Tung-Striebel, its parallel form, Kim's smoother and particles."""
