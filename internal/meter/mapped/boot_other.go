//go:build !darwin

package mapped

import "os"

// Boot returns an id of this start of the machine, or "" if the system has none.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // "" is the safe answer
	return string(id)
}
