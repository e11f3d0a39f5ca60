package vault

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
)

func FuzzReadTerms(f *testing.F) {
	f.Add("customer", "default", "5 month,0.25 day", "acme%20inc;markup=1.5;models=a*,b;models=*")
	f.Fuzz(func(t *testing.T, id, meter, budget, sponsor string) {
		terms, err := readTerms(http.Header{"X-License-Id": {id}, "X-License-Meter": {meter}, "X-License-Budget": {budget}, "X-License-Sponsor": {sponsor}})
		if err != nil {
			return
		}
		if strings.Contains(terms.License+terms.Meter, " ") || terms.Budgets.Check() != nil || len(terms.Budgets) == 0 && strings.Trim(budget, ",") != "" {
			t.Errorf("got %+v", terms)
		}
		h := http.Header{}
		terms.Write(h)
		if again, err := readTerms(h); err != nil || !reflect.DeepEqual(again, terms) || again.Allows(id) != terms.Allows(id) {
			t.Errorf("got %+v, then %+v, %v", terms, again, err)
		}
	})
}
