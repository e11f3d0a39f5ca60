//go:build !linux

package handover

import (
	"errors"
	"os"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func keepSockets(*caddyhttp.App) ([]*os.File, error) { return nil, errors.ErrUnsupported }

func execute(string, []string, []*os.File, int) error { return errors.ErrUnsupported }

func closeOnExec(uintptr) {}
