package credential

import (
	"io"
	"maps"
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
	if r.Trailer != nil {
		guardTrailers(r, func(name string) bool {
			return isOwn(name) || name == "Authorization" || slices.Contains(carriers, Carrier{Header, name})
		})
	}
}

// TakeVAC removes the client's X-VAC-* headers and trailers, and returns the headers.
func TakeVAC(r *http.Request) (taken http.Header) {
	isVAC := func(name string) bool { return inFamily(name, "vac") }
	for name, values := range r.Header {
		if isVAC(name) {
			if taken == nil {
				taken = http.Header{}
			}
			taken[name] = values
			delete(r.Header, name)
		}
	}
	guardTrailers(r, isVAC)
	return taken
}

// Remove takes the client's headers and trailers of these names off r, in any spelling
// that a CGI server reads alike.
func Remove(r *http.Request, names []string) {
	if len(names) == 0 {
		return
	}
	named := func(name string) bool {
		return slices.ContainsFunc(names, func(other string) bool { return sameName(name, other) })
	}
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return named(name) })
	guardTrailers(r, named)
}

func sameName(a, b string) bool {
	if len(a) != len(b) {
		return false
	}
	for i := range len(a) {
		if !strings.EqualFold(a[i:i+1], b[i:i+1]) && (!isSeparator(a[i]) || !isSeparator(b[i])) {
			return false
		}
	}
	return true
}

func isSeparator(c byte) bool { return c == '-' || c == '_' || c == '.' }

func isOwn(name string) bool { return inFamily(name, "license") }

// inFamily reports whether name begins with X-<family>-. It treats '-', '_' and
// '.' alike, as CGI servers do.
func inFamily(name, family string) bool {
	end := len("X-") + len(family)
	return len(name) > end && name[0]|0x20 == 'x' && isSeparator(name[1]) && isSeparator(name[end]) && strings.EqualFold(name[2:end], family)
}

func cleanConnection(h http.Header, values []string) {
	if len(values) == 1 && !strings.ContainsAny(values[0], ",Xx") {
		return
	}
	var kept []string
	for _, value := range values {
		for token := range strings.SplitSeq(value, ",") {
			token = strings.TrimSpace(token)
			if token != "" && !isOwn(token) {
				kept = append(kept, token)
			}
		}
	}
	if kept != nil {
		kept = []string{strings.Join(kept, ", ")}
	}
	replace(h, "Connection", kept)
}

func guardTrailers(r *http.Request, forbidden func(name string) bool) {
	if r.Trailer != nil && r.Body != nil {
		body := &trailerGuard{r.Body, r.Trailer, forbidden}
		body.clean()
		r.Body = body
	}
}

type trailerGuard struct {
	io.ReadCloser
	trailer   http.Header
	forbidden func(name string) bool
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
		if b.forbidden(name) {
			delete(b.trailer, name)
		}
	}
}
