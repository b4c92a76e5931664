"""The bootstrap, calibration, and the calibrated test within a coverage study."""
