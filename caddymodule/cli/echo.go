package cli

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

// startEcho serves the page that proxy guards when it has no upstream, on a
// loopback port of its own so that requests take the path a real one would.
func startEcho() (server *http.Server, address string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, "", fmt.Errorf("starting the echo page: %w", err)
	}
	server = &http.Server{Handler: http.HandlerFunc(echo), ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }()
	return server, listener.Addr().String(), nil
}

// echo shows the request as plain text, which neither a browser nor a terminal
// will run.
func echo(w http.ResponseWriter, r *http.Request) {
	var page strings.Builder
	page.WriteString("The license was accepted. Your application would receive:\n\n")
	fmt.Fprintf(&page, "%s %s\nHost: %s\n", r.Method, table.Printable(r.RequestURI), table.Printable(r.Host))
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		for _, value := range r.Header[name] {
			if name == "Cookie" { // a browser sends those of every other port on this host
				value = "(hidden)"
			}
			fmt.Fprintf(&page, "%s: %s\n", name, table.Printable(value))
		}
	}
	if size, _ := io.Copy(io.Discard, r.Body); size > 0 {
		fmt.Fprintf(&page, "\n(a body of %d bytes)\n", size)
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = io.WriteString(w, page.String())
}
