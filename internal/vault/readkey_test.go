package vault

import (
	"bytes"
	"strings"
	"testing"
)

func TestReadKey(t *testing.T) {
	for _, text := range []string{"sk-1", "\ufeffsk-1\r\n", " \"sk-1\"\n\n", "\xff\xfes\x00k\x00-\x001\x00\r\x00\n\x00", "\xfe\xff\x00s\x00k\x00-\x001"} {
		if got, err := ReadKey(strings.NewReader(text)); string(got) != "sk-1" || err != nil {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "\n", "sk-1\nsk-2", "Bearer sk-1", "sk-\u00a01", strings.Repeat("k", MaxKeySize+1)} {
		if _, err := ReadKey(strings.NewReader(text)); err == nil || strings.Contains(err.Error(), "sk-") {
			t.Errorf("%.20q: got %v", text, err)
		}
	}
}

func FuzzReadKey(f *testing.F) {
	f.Add([]byte("\ufeff'sk-1'\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if key, err := ReadKey(bytes.NewReader(data)); err == nil && bytes.ContainsAny(key, "\r\n\x00 ") {
			t.Errorf("%q is not fit for a header", key)
		}
	})
}
