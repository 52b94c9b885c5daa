"""What a real plant needs: one step at a time, its readings, saving and export."""
