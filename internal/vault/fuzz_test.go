package vault

import (
	"net/http"
	"strings"
	"testing"
)

func FuzzReadBuyer(f *testing.F) {
	f.Add("customer", "default", "5 month,0.25 day")
	f.Fuzz(func(t *testing.T, id, meter, budget string) {
		b, err := readBuyer(http.Header{
			"X-License-Id": {id}, "X-License-Meter": {meter}, "X-License-Budget": {budget},
			"X-License-Sponsor": {"6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41"},
		})
		if err == nil && (strings.Contains(b.License+b.Meter, " ") || b.Budgets.Check() != nil || len(b.Budgets) == 0 && strings.Trim(budget, ",") != "") {
			t.Errorf("got %+v", b)
		}
	})
}
