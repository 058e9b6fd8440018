"""From stamped packets to fused steps."""
