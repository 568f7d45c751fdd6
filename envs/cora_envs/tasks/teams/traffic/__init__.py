"""Traffic signals whose queues spill back."""
