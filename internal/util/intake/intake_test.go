package intake

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
)

func TestRoomIsHeldUntilTheRequestEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		room := BodyLimit{Size: 1000}
		read := func(ctx context.Context, size int, want error) {
			t.Helper()
			r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", bytes.NewReader(make([]byte, size)))
			if got, err := io.ReadAll(room.Body(r)); !errors.Is(err, want) || len(got) != size {
				t.Errorf("a body of %d bytes: got %d and %v, want %v", size, len(got), err, want)
			}
		}
		ctx, end := context.WithCancel(t.Context())
		read(ctx, exemptBytes+1000, nil)
		read(ctx, exemptBytes+1, ErrFull)
		read(ctx, exemptBytes, nil)
		end()
		read(ctx, exemptBytes, nil)
		synctest.Wait()
		read(t.Context(), exemptBytes+1000, nil)
	})
}
