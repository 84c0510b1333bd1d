/* Feeds the gesture detector. docs/streaming.md has the command that makes gesture.h. */
#include "gesture.h"

/* Call this for each reading of the accelerometer, in mg, 50 times a second. It returns the
 * gesture in the last 64 readings. After a gap in the readings, call gesture_reset(). */
const char *gesture_feed(int16_t x, int16_t y, int16_t z) {
    int16_t *const frame = gesture_input();
    frame[0] = x;
    frame[1] = y;
    frame[2] = z;
    return gesture_run() == 0 ? gesture_class_name(gesture_output_argmax(gesture_output())) : "";
}
