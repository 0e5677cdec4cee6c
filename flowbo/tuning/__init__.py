"""The loop that joins the parts: strategy, plan, runner, output store, journal."""
