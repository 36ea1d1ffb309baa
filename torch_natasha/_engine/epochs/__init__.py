"""Parts that divide a run into epochs, and decide when to leave a saddle."""
