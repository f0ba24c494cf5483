/* Finding the CUDA module, and choosing a device. */
#ifndef KVI_DEVICE_OPEN_H
#define KVI_DEVICE_OPEN_H

#include "transfer/pieces.h"

/* Loads the CUDA module, for good, and opens its device. A kvi_device_open_fn. */
kvt_status kvi_cuda_load(const kvi_device_params *params, kvi_device **device, kvi_why *why);

/* Opens the device that the config asks for, or `forced` if that is not NULL, and checks that it
 * can reach the layout's regions, if there are any yet. `reason` tells which it is, and why. */
kvt_status kvi_device_choose(const kvi_device_params *params, const kvi_layout *layout,
                             kvi_device_open_fn forced, kvi_device **device, kvi_why *reason);

#endif
