package vault

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"time"
)

// Ask runs a command, such as "sponsor/fund", on the vault that serves dir.
func Ask[Result any](ctx context.Context, dir, command string, order Order, key []byte) (result Result, err error) {
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", filepath.Join(dir, AdminSocket))
	}}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://vault/"+command, bytes.NewReader(key))
	if err != nil {
		return result, err
	}
	text, _ := json.Marshal(order) // plain types
	req.Header.Set(orderHeader, string(text))
	resp, err := (&http.Client{Transport: transport, Timeout: 2 * time.Minute}).Do(req)
	switch dial, _ := errors.AsType[*net.OpError](err); {
	case errors.Is(err, fs.ErrPermission):
		return result, fmt.Errorf("the vault in %s is another user's; run this as that user", dir)
	case dial != nil && dial.Op == "dial":
		return result, fmt.Errorf("no vault is running on %s; start `tollgate-vault serve`, or check --dir", dir)
	case err != nil:
		return result, fmt.Errorf("the vault did not answer: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(resp.Body, 4<<10))
		return result, errors.New(strings.TrimSpace(string(reason)))
	}
	err = json.NewDecoder(resp.Body).Decode(&result)
	return result, err
}
