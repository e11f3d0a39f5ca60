package usage_test

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
)

func TestResolvingAnIDOf128Digits(t *testing.T) {
	biscuit, vendors := strings.Repeat("ab", 64), strings.Repeat("cd", 64)
	counted := rows{{License: revocation.Canonical(biscuit)}: new(ledger.Row), {License: vendors}: new(ledger.Row)}
	for id, want := range map[string]string{biscuit: revocation.Canonical(biscuit), vendors: vendors, "short": "short"} {
		q, err := usage.Options{License: id}.Parse()
		if err == nil {
			q, err = q.Resolve(t.Context(), counted)
		}
		if err != nil || q.Licenses()[0] != want {
			t.Errorf("%s: got %q, %v", id, q.Licenses(), err)
		}
	}
}
