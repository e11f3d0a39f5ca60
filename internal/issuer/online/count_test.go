package online

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

type countingIssuer struct{ Issuer }

func (countingIssuer) Count(*verify.License) (issuer.Count, bool) { return issuer.Count{Uses: 7}, true }

func TestASourceCountsIfItsIssuerDoes(t *testing.T) {
	for server, want := range map[Issuer]int64{countingIssuer{}: 7, struct{ Issuer }{}: 0} {
		var source issuer.Counter = &Source{Config: Config{Issuer: server}}
		if count, counted := source.Count(new(verify.License)); count.Uses != want || counted != (want != 0) {
			t.Errorf("%T: got %v, %v", server, count, counted)
		}
	}
}
