"""What every public function does around its algorithm: convert, check, batch and report."""
