"""The Thiele equation integrated in time, under any drive."""
