package route

import (
	"errors"
	"net/url"
	"slices"
	"strings"
	"testing"
)

// readingCases gives each target's variants: none if it is plain.
var readingCases = []struct {
	target string
	want   []string
	err    error
}{
	{target: "/"},
	{target: "/v1/a.b/~c@d/?q=../x"},
	{target: "/.well-known/x"},
	{target: "/%70ro/x", want: []string{"/pro/x"}},
	{target: "/a%20b", want: []string{"/a b"}},
	{target: "/100%25", want: []string{"/100%"}},
	{target: "/a//b", want: []string{"/a//b"}},
	{target: "/a%2Fb", want: []string{"/a/b", "/a%2Fb"}},
	{target: "/%2570ro", want: []string{"/%70ro", "/pro"}},
	{target: "/a%5Cb", want: []string{`/a\b`, "/a/b"}},
	{target: "/pro;v=1/x", want: []string{"/pro;v=1/x", "/pro/x", "/pro"}},
	{target: "/pro./x", want: []string{"/pro./x", "/pro/x"}},
	{target: "/pro%20/x", want: []string{"/pro /x", "/pro/x"}},
	{target: "/pro%3F.css", want: []string{"/pro?.css", "/pro"}},
	{target: "/pro%23.css", want: []string{"/pro#.css", "/pro"}},
	{target: "//host/pro", want: []string{"//host/pro", "/pro"}},
	{target: "/ｐro", want: []string{"/ｐro", "/pro"}},
	{target: "/admın", want: []string{"/admın", "/admin"}},
	{target: "http://host", want: []string{"/"}},
	{target: "/a/../b", err: ErrAmbiguous},
	{target: "/a/.", err: ErrAmbiguous},
	{target: "/a/%2e%2E/b", err: ErrAmbiguous},
	{target: "/a/..%2fb", err: ErrAmbiguous},
	{target: "/a/%252e%252e/b", err: ErrAmbiguous},
	{target: "/a/..;/b", err: ErrAmbiguous},
	{target: "/a/..%5Cb", err: ErrAmbiguous},
	{target: "/a/..%20/b", err: ErrAmbiguous},
	{target: "/a/．．/b", err: ErrAmbiguous},
	{target: "/a%00.css", err: ErrAmbiguous},
	{target: "/%" + strings.Repeat("25", maxVariants+1) + "41", err: ErrAmbiguous},
	{target: "http:pro", err: ErrAmbiguous},
}

func TestVariants(t *testing.T) {
	for _, c := range readingCases {
		u, err := url.ParseRequestURI(c.target)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := Variants(u); !slices.Equal(got, c.want) || !errors.Is(err, c.err) {
			t.Errorf("%s: got %q, %v; want %q, %v", c.target, got, err, c.want, c.err)
		}
	}
}

// FuzzVariants checks that no normalization leads out of the variants, those of a path
// that takes the short cut included.
func FuzzVariants(f *testing.F) {
	for _, c := range readingCases {
		f.Add(c.target)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		all, err := Variants(u)
		if err != nil {
			return
		}
		if all == nil {
			all = []string{u.Path}
		}
		if len(all) > maxVariants || strings.HasPrefix(u.Path, "/") && all[0] != u.Path {
			t.Fatalf("variants %q", all)
		}
		for _, variant := range all {
			if hasDotSegment(variant) || !strings.HasPrefix(variant, "/") {
				t.Fatalf("%q is accepted", variant)
			}
			for i, normalization := range normalizations {
				if next := normalization(variant); !slices.Contains(all, next) {
					t.Fatalf("normalization %d turns %q into %q, which is not among %q", i, variant, next, all)
				}
			}
		}
	})
}
