"""The other ways to solve each problem, written as their own experts would."""
