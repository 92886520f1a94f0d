"""What people look at: terminal rows, plots and pages."""
