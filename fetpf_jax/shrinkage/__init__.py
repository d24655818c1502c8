"""What the synthetic members are drawn from: targets, estimators and samplers."""
