"""``checkpoint=``: a request that is stored as it goes, and goes on from what is stored."""
