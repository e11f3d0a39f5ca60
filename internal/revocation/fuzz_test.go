package revocation_test

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

func FuzzParseID(f *testing.F) {
	f.Add(" {6B1F0C1E-52A7-4C0B-9D55-0E8F3A7C2D41}")
	f.Add("customer_7")
	f.Add("LIC1-AAAA-BBBB")
	f.Fuzz(func(t *testing.T, text string) {
		id, err := revocation.ParseID(text)
		if err != nil {
			return
		}
		// The stores give these characters a meaning.
		if again, err := revocation.ParseID(id); err != nil || again != id || strings.ContainsAny(id, " /{}") {
			t.Errorf("%q came back as %q, %v", id, again, err)
		}
	})
}
