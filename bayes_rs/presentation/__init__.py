"""What all reports and pictures share: the document, labels, wording and drawing."""
