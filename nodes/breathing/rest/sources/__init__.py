"""What each sensor shows of a still wearer's breathing, as evenly sampled series."""
