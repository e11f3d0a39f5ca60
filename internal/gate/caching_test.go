package gate

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
)

func TestMakePrivate(t *testing.T) {
	for lines, want := range map[string]string{
		"max-age=600":                          "private, max-age=600",
		"Public, S-MaxAge=60,max-age=5":        "private, max-age=5",
		"public\nmax-age=5, immutable":         "private, max-age=5, immutable",
		"private\nmax-age=5":                   "private, max-age=5",
		"private, s-maxage=60":                 "private",
		"no-cache":                             "private, no-cache",
		`private="Set-Cookie, X-A", max-age=5`: "private, max-age=5",
		`no-cache="a, private, b"`:             `private, no-cache="a, private, b"`,
		`note="\", private, ", public`:         `private, note="\", private, "`,
		"must-understand, no-store":            "private, must-understand, no-store",
		"no-store, public":                     "private, no-store",
		" , ":                                  "private",
		"no-store":                             "no-store",
		"max-age=5,  PRIVATE":                  "max-age=5,  PRIVATE",
	} {
		h := http.Header{"Cache-Control": strings.Split(lines, "\n")}
		makePrivate(h, new([1]string))
		if got := h["Cache-Control"]; len(got) != 1 || got[0] != want {
			t.Errorf("%q: got %q, want %q", lines, got, want)
		}
	}
}

func TestMakePrivateRemovesWhatOverridesIt(t *testing.T) {
	h := http.Header{}
	for _, name := range []string{"CDN-Cache-Control", "Cloudflare-CDN-Cache-Control", "Surrogate-Control", "X-Accel-Expires", "Edge-Control", "Etag"} {
		h.Set(name, "600")
	}
	makePrivate(h, new([1]string))
	if want := (http.Header{ownCacheControl: {"private"}, "Etag": {"600"}}); !reflect.DeepEqual(h, want) {
		t.Errorf("got %v, want %v", h, want)
	}
}

func TestMakePrivateAllocatesOnlyForNewText(t *testing.T) {
	h, room := http.Header{}, new([1]string)
	for _, lines := range [][]string{nil, {"no-store"}, {"private, max-age=60"}} {
		allocations := testing.AllocsPerRun(10, func() {
			h["Cache-Control"] = lines
			makePrivate(h, room)
		})
		if allocations != 0 {
			t.Errorf("%q: %v allocations", lines, allocations)
		}
	}
}
