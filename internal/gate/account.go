package gate

// An Account is the page on which a block's customers look after their licenses.
type Account struct {
	// Path is as the browser sends it.
	Path string
	// URL is the page's absolute address, or "" if the configuration does not tell
	// it. It is never taken from a request.
	URL string
	// Vendor is the name that the page and mail go by. It may be "".
	Vendor string
}
