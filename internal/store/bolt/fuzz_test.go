package bolt

import (
	"bytes"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/policy"
)

func FuzzReadPast(f *testing.F) {
	key := ledger.Key{License: "a", Meter: "default"}
	f.Add(pastKey(key, ledger.Past{Start: 499_000, Period: policy.Day, Part: ledger.Overage}), []byte{7})
	f.Fuzz(func(t *testing.T, name, value []byte) {
		past, ok := readPast(name, value)
		if ok && (past.Used < 0 || !bytes.HasSuffix(pastKey(key, past), name[len(name)-pastSuffixSize:])) {
			t.Errorf("got %+v", past)
		}
	})
}
