"""What every layer uses: errors, budgets, progress, threads and the compiler."""
