package redis

import (
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/policy"
)

// FuzzValues reads a field and a value as each thing that Redis holds or says.
func FuzzValues(f *testing.F) {
	f.Add("499000hdefault", "12")
	f.Add("a", "017000000000000000cli")
	f.Add("", "# Server\r\naof_enabled:0\r\n")
	f.Fuzz(func(t *testing.T, field, value string) {
		if e := readEntry(field, value); !e.Revoked && value[stampSize-1] != '0' {
			t.Errorf("a restoration with no ground: %+v", e)
		}
		for meter, pasts := range readHistory([]any{field, value}, 0, nil).pasts {
			if past := pasts[0]; past.Period > policy.Day || past.Used < 0 || !strings.HasSuffix(field, meter) {
				t.Errorf("got %q and %+v", meter, past)
			}
		}
		for name := range readInfo(value) {
			if strings.Contains(name, "\n") {
				t.Errorf("the name %q spans lines", name)
			}
		}
	})
}
