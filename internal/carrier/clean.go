package carrier

import (
	"io"
	"net/http"
	"slices"
	"strings"
)

const fingerprintHeader = "X-License-Fingerprint"

// Clean removes the client's X-License-* headers and trailers, and its power
// to have a proxy drop the ones that the gateway adds. It acts once per request.
func (t *Taken) Clean(r *http.Request) {
	if t.cleaned {
		return
	}
	t.cleaned = true
	for name, values := range r.Header {
		switch {
		case isOwn(name):
			if t.own == nil {
				t.own = http.Header{}
			}
			t.own[name] = values
			delete(r.Header, name)
		case name == "Connection":
			cleanConnection(r.Header, values)
		}
	}
	if t.own != nil {
		t.Fingerprint = t.own.Get(fingerprintHeader)
	}
}

// CleanTrailers keeps the gateway's names and the key's out of the trailers,
// which arrive only once the body has been read.
func CleanTrailers(r *http.Request, carriers []Carrier) {
	if r.Trailer != nil && r.Body != nil {
		body := &trailerGuard{r.Body, r.Trailer, carriers}
		body.clean()
		r.Body = body
	}
}

// isOwn treats '-', '_' and '.' alike, as CGI servers do.
func isOwn(name string) bool {
	separator := func(c byte) bool { return c == '-' || c == '_' || c == '.' }
	return len(name) >= len("X-License-") && name[0]|0x20 == 'x' && separator(name[1]) && separator(name[9]) &&
		strings.EqualFold(name[2:9], "license")
}

func cleanConnection(h http.Header, values []string) {
	if len(values) == 1 && !strings.ContainsAny(values[0], ",Xx") {
		return
	}
	var kept []string
	for _, value := range values {
		for token := range strings.SplitSeq(value, ",") {
			if token = strings.TrimSpace(token); token != "" && !isOwn(token) {
				kept = append(kept, token)
			}
		}
	}
	if kept != nil {
		kept = []string{strings.Join(kept, ", ")}
	}
	replace(h, "Connection", kept)
}

type trailerGuard struct {
	io.ReadCloser
	trailer  http.Header
	carriers []Carrier
}

func (b *trailerGuard) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.clean()
	}
	return n, err
}

func (b *trailerGuard) clean() {
	for name := range b.trailer {
		if isOwn(name) || name == "Authorization" || slices.Contains(b.carriers, Carrier{Header, name}) {
			delete(b.trailer, name)
		}
	}
}
