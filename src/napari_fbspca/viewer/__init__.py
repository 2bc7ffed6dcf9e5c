"""What is on screen and what the user chose. No Qt, so it is tested on a bare ViewerModel."""
